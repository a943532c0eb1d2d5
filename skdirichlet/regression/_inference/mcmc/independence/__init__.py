"""Normal effects integrated out: chains on theta alone, whose weights give the evidence too."""
