"""The five studies of the paper: running them, and reporting their results."""
