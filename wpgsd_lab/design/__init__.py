"""The design of a trial: what it holds, and the checks that it is possible."""
