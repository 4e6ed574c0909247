# @package _global_
tests: published
