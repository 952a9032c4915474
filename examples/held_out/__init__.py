"""Measures a learner on six tasks that meta-training never sees. See docs/general.md."""
