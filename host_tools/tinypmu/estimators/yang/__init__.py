"""The two methods of Yang et al. (2013). See docs/papers/yang.md."""
