"""From a `Sample` to the masked table that compiled programs work on."""
