"""Which images the App takes, and which other files belong to each."""
