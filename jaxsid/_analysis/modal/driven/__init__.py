"""Modal analysis of tests whose causes are known: responses, forced records and ring-downs."""
