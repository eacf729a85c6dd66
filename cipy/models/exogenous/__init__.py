"""Distribution regression that takes the treatment as exogenous."""
