"""What happens around the fit. Each stage is one file or folder, and knows no other."""
