"""What a peak means: its noise, intervals, significance and residuals."""
