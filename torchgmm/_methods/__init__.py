"""The ways to fit, as mathematics: each is a state, and an update after a pass."""
