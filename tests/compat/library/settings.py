import os

CONTRIB = "admin auth contenttypes flatpages messages postgres redirects sessions sites"
INSTALLED_APPS = [f"django.contrib.{app}" for app in CONTRIB.split()] + ["library"]
DATABASES = {
    "default": {
        "ENGINE": "django.db.backends.postgresql",
        "HOST": "127.0.0.1",
        "PORT": os.environ["PGPORT"],
        "NAME": os.environ["PGDATABASE"],
        "USER": "postgres",
    }
}
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"
SECRET_KEY = "only for tests"
SITE_ID = 1
# No pages are served, so the admin needs neither templates nor middleware.
SILENCED_SYSTEM_CHECKS = ["admin.E403", "admin.E408", "admin.E409", "admin.E410"]
