"""New procedures, and the search for counterexamples to what they should satisfy."""
