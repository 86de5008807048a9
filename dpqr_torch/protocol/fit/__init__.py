"""The sparse fit: selection, Newton steps and thresholding, or else the paper's Algorithm 2."""
