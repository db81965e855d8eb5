"""The families: each reads its response, scores models under a prior, and predicts."""
