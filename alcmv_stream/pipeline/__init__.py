"""The chain of processors that live and offline use share."""
