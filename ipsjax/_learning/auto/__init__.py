"""The choices that `fit` makes when it is given no basis."""
