from django.contrib.postgres.operations import TrigramExtension
from django.db import migrations, models
from django.db.models.functions import Lower


class Migration(migrations.Migration):
    dependencies = [("library", "0001_books")]
    operations = [
        TrigramExtension(),
        migrations.RenameModel("Volume", "Book"),
        migrations.RenameField("Book", "name", "title"),
        migrations.AlterField("Book", "title", models.TextField()),
        migrations.AlterField(
            "Book", "id", models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name="ID")
        ),
        migrations.AddField("Book", "loans", models.IntegerField(db_default=0)),
        migrations.AddField("Book", "details", models.JSONField(default=dict)),
        migrations.AddConstraint("Book", models.UniqueConstraint(Lower("title"), name="one_title")),
    ]
