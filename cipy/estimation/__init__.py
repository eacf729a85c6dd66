"""What an estimator must supply, and the parts from which estimators are made."""
