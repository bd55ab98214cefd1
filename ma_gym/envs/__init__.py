"""What all tasks share: settings, the step, the observation, the vector core and the view."""
