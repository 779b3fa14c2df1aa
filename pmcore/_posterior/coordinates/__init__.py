"""Maps under which a posterior is nearly standard normal."""
