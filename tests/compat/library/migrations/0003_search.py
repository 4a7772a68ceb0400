from django.contrib.postgres.indexes import GinIndex
from django.contrib.postgres.operations import AddIndexConcurrently
from django.db import migrations


class Migration(migrations.Migration):
    atomic = False
    dependencies = [("library", "0002_loans")]
    operations = [
        AddIndexConcurrently("Book", GinIndex(fields=["title"], name="similar_title", opclasses=["gin_trgm_ops"]))
    ]
