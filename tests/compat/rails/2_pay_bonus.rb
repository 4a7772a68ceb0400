# Outside a transaction, as backfills are, so that only the migrator's advisory lock keeps it from running twice.
class PayBonus < ActiveRecord::Migration[6.1]
  disable_ddl_transaction!

  def up
    meet "tried"
    execute "update accounts set balance = balance + 100"
  end

  def down
    execute "update accounts set balance = balance - 100"
  end
end
