"""What the draws of a mixed regression give."""
