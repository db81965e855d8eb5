"""The linear model with normal errors, whose every answer comes from least squares."""
