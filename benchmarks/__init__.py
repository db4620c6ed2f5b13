"""Speed and memory as ratios within one run, and checks that are too long for the tests."""
