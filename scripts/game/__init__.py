"""Starfall: steer a boat under falling stars by imagining a hand."""
