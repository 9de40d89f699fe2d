"""The paper's K-stop heuristics: `plain` to read beside the paper, and `fast` to run."""
