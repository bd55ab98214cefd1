"""The ways to improve a model. Each is a `Learner`, and a run takes them in turn."""
