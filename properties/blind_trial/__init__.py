"""A blind trial of the verifier, on model-written procedures whose truth is known."""
