"""What Q + iU can be: spectral shapes and Faraday components, each with its value and derivatives."""
