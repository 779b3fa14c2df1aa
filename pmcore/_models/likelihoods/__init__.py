"""The distributions `IRT` and `MarginalIRT`."""
