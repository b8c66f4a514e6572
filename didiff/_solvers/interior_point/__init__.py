"""The primal-dual method for convex and QP blocks. Start reading at `loop`."""
