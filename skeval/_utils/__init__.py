"""Tools that know nothing of models: checks, linear algebra and workers."""
