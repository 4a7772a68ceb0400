class CreateAccounts < ActiveRecord::Migration[6.1]
  def change
    create_table :accounts do |table|
      table.integer :balance, null: false, default: 0
    end
    up_only { execute "insert into accounts (balance) select 0 from generate_series(1, 10)" }
  end
end
