from django.db import IntegrityError
from django.test import TestCase, TransactionTestCase

from library import traffic
from library.models import Book


class RolledBack(TestCase):
    def test_titles_are_unique(self) -> None:
        with self.assertRaises(IntegrityError):
            Book.objects.create(title="POPULAR")

    def test_traffic(self) -> None:
        traffic.main()
        self.assertEqual(Book.objects.count(), 11)


class Flushed(TransactionTestCase):
    def test_traffic(self) -> None:
        Book.objects.get_or_create(title="Popular")
        traffic.main()
        self.assertEqual(Book.objects.get(title="Popular").loans, 10)
