"""The preconditioned step that SOAP and BalancedDescent share."""
