"""Selection by priorities: from a weight for each user to the users who are admitted."""
