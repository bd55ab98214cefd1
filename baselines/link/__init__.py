"""Rules for a link whose blocks can fail. Some also set the margin and the power."""
