"""Labelled pictures to train on."""
