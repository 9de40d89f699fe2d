"""The numerical study of the paper's section 4, and studies like it."""
