"""The computer's side of tinypmu: read PMUs, replay recordings and estimate the grid's state."""
