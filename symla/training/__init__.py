"""Meta-training: experiments, the outer loop, and run directories."""
