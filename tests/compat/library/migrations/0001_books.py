from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [("auth", "0012_alter_user_first_name_max_length")]
    operations = [
        migrations.CreateModel(
            "Volume",
            [
                ("id", models.AutoField(primary_key=True)),
                ("name", models.CharField(max_length=50, db_index=True)),
                ("readers", models.ManyToManyField("auth.User")),
            ],
        ),
        migrations.RunSQL("insert into library_volume (name) values ('Popular')", migrations.RunSQL.noop),
    ]
