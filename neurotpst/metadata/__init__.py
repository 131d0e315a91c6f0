"""What the files beside an image say of it: its sidecar, and the tables of frames and regions."""
