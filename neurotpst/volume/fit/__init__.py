"""The one fit: its method, the plan for all images, and the way of one image through it."""
