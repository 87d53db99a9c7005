"""`join` and `prefilter`, through a filter that is built beforehand."""
