"""Where things stand, and the channels between them."""
