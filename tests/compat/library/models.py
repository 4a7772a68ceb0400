from typing import Any

from django.contrib.auth.models import User
from django.contrib.postgres.indexes import GinIndex
from django.db import models
from django.db.models.functions import Lower


class Book(models.Model):
    title: "models.TextField[str, str]" = models.TextField()
    loans: "models.IntegerField[int, int]" = models.IntegerField(db_default=0)
    details: "models.JSONField[Any, Any]" = models.JSONField(default=dict)
    readers: "models.ManyToManyField[User, Any]" = models.ManyToManyField(User)

    class Meta:
        constraints = [models.UniqueConstraint(Lower("title"), name="one_title")]
        indexes = [GinIndex(fields=["title"], name="similar_title", opclasses=["gin_trgm_ops"])]
