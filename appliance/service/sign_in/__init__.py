"""Company sign-in: the calls to the OpenID provider, the stored ID tokens, and the workflows."""
