"""Who may do what: tenants, keys, scopes, tickets and stream quotas."""
