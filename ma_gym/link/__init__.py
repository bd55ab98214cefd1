"""The link: from each user's SINR to its rate."""
