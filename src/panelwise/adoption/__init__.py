"""Treatment that units adopt at different times: two estimators, and all that makes them linear estimates."""
