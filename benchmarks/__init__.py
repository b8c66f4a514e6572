"""The runners that measure the figures of the manual. What they measure is in `problems`."""
