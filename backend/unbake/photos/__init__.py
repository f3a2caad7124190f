"""Photos as every method reads them: loaded, masked, and with the rays through their pixels."""
