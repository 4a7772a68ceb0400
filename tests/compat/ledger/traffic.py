from psycopg.errors import SerializationFailure
from sqlalchemy import ForeignKey, create_engine, select
from sqlalchemy.exc import OperationalError
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column, relationship


class Base(DeclarativeBase):
    id: Mapped[int] = mapped_column(primary_key=True)


class Account(Base):
    __tablename__ = "account"
    owner: Mapped[str]
    balance: Mapped[int]


class Transfer(Base):
    __tablename__ = "transfer"
    payer_id: Mapped[int] = mapped_column(ForeignKey("account.id"))
    payer: Mapped[Account] = relationship()


def transfer(url: str, count: int) -> None:
    engine = create_engine(url, isolation_level="REPEATABLE READ")
    while count:
        try:
            with Session(engine) as session, session.begin():
                payer, payee = session.scalars(select(Account).order_by(Account.owner))
                payer.balance -= 1
                payee.balance += 1
                session.add(Transfer(payer=payer))
            count -= 1
        except OperationalError as error:
            if not isinstance(error.orig, SerializationFailure):
                raise
    engine.dispose()
