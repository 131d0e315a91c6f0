"""What the components of a joint fit leave behind, and the part of it that is kept."""
