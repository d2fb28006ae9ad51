"""Example data, and the births recode of the Demographic and Health Surveys."""
