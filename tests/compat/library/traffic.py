from uuid import uuid4

from django.contrib.auth.models import Permission, User
from django.contrib.sessions.backends.db import SessionStore
from django.db import OperationalError, transaction
from psycopg.errors import SerializationFailure

from library.models import Book


def main() -> int:
    """Adds a user and ten books, and borrows the popular one ten times. Returns how often it had to try again."""
    user = User.objects.create_user(uuid4().hex)
    user.user_permissions.set(Permission.objects.all())
    SessionStore().create()
    books = Book.objects.bulk_create(Book(title=f"{user} {number}", details={"n": number}) for number in range(11))
    for book in books:
        book.readers.add(user)
    books[0].delete()
    assert len(list(Book.objects.filter(readers=user).iterator(chunk_size=3))) == 10

    loans = conflicts = 0
    while loans < 10:
        try:
            with transaction.atomic():
                popular = Book.objects.select_for_update().get(title__trigram_similar="Populer")
                popular.loans += 1
                popular.save()
                popular.readers.add(user)
            loans += 1
        except OperationalError as error:
            if not isinstance(error.__cause__, SerializationFailure):
                raise
            conflicts += 1
    return conflicts
