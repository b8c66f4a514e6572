"""What runs on a mesh, and what it sends."""
